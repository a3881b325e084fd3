"""Repeating patterns and their directions, which are found before any fit."""
