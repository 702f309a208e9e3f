"""Result files, terminal tables and figures."""
