"""The plant, the costs, the offset sets and the signals that drive them."""
