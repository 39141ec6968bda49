"""Reading tables from files: finding them, telling their format, and reading them whole or in batches."""
