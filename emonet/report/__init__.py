"""What people read: progress, warnings and tables of scores."""
