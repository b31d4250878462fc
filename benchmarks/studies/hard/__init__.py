"""The study of hard tasks, which the starting models almost never win."""
