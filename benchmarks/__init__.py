"""Long studies of coverage and speed; each module is a command."""
