"""Small products, solves, sums, loops and the random stream."""
