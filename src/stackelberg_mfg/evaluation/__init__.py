"""Scoring, the certificate and exact solutions. Imports no solver."""
