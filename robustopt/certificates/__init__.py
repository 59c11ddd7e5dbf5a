"""Writes certificates. It may use the checker's arithmetic; the checker uses nothing of ours."""
