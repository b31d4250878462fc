"""Loading tasks from users' files and data sets."""
