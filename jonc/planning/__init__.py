"""Plans over a horizon, for MPC and the clairvoyant."""
