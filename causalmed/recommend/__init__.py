"""What can be done with a study, which approach to prefer, and that approach compiled."""
