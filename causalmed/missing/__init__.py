"""Values that were not seen: dropping, imputing and weighting for them."""
