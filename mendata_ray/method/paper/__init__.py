"""Mendata as published: its critic, its gradient step, and its ways to pick a reference."""
