"""Finding the model's variances by their evidence, and the samples that it cannot explain."""
