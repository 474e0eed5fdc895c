"""The paper's sum on a regular grid."""
