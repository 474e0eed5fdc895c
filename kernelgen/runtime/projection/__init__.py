"""The least-squares projection of gridded samples onto the fields A(D) W. docs/method.md has the mathematics.

W is the potential, and A(D) is the matrix of derivatives that gives a constrained field from it. A row of A belongs to
one component of the field, and a column to one component of the potential.
"""
