"""Figures and the HTML page. They draw what results hold, and do no mathematics of their own."""
