"""Steps, which are estimating equations, and the quantities that connect them."""
