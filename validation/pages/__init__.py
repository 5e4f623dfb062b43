"""The pages and files that reports are written as. They know no study."""
