"""From what a file holds to one Cartesian field: joining, cropping, turning and completing."""
