"""What is believed of the field before the readings, as terms that add up. A term knows no solver."""
