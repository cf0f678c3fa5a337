"""Expressions: their parser, their functions and their evaluation. No text is ever executed."""
