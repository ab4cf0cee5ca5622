"""Claim sizes, claim counts and their compound."""
