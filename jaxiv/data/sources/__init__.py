"""Reading columns from frames, queries and files, whole or in batches. Nothing here knows a formula."""
