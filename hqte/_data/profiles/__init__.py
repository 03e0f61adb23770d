"""From what the user asks for, a `Profile`, to what is estimated, a `Target`."""
