"""The posterior at given variances, by whichever linear algebra suits the size."""
