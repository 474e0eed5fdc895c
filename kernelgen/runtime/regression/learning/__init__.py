"""Learning the model's variances by maximising the evidence, and finding the outliers."""
