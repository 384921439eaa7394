"""The order of the run, from the user's table to the findings."""
