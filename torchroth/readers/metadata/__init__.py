"""What is known of shapes besides their points: a table about them, and their files' paths."""
