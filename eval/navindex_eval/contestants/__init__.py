"""The indexes under test, behind one interface."""
