"""The stored form of a fit, its migrations, and outputs that appear whole or not at all."""
