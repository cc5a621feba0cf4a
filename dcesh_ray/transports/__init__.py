"""What carries a node's packets."""
