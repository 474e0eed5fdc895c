"""What was measured: linear readings of the field at places, and small patches of them."""
