"""From a derivation to numexpr formulas, and to the text of a generated module."""
