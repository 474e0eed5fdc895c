"""The term for a potential: levels of Gaussian processes, each with a variance that may differ from place to place."""
