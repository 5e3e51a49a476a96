"""One file a method, and the derivative that they share."""
