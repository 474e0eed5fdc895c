"""From what a file holds to one Cartesian field: joining, cropping, rotating and adding unmeasured components."""
