"""The independence screen, and searches over mixtures."""
