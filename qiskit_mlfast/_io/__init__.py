"""Tables, files and jobs in; the native file and pickles out."""
