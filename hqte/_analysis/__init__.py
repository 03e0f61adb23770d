"""What the public classes delegate to: it carries data from each layer to the next."""
