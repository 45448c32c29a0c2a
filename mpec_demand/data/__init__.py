"""Step 2: data files and frames, read into tables whose errors name the file, column and row."""
