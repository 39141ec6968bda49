"""Entries of the hat matrix of absorbed effects, and leaving clusters out of it, on the host and without dummies."""
