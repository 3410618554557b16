"""The paper's formulas: matrices in, matrices out."""
