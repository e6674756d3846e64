"""Derivatives of draws and expectations: each is right, or refused."""
