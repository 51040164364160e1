"""The compiled long moves, each within a stretch of the order."""
