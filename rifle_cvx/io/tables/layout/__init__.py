"""Finding the table among the other things that people put in a text file or a workbook."""
