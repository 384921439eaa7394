"""Sentences: the finding, each effect's reading and the methods paragraph."""
