"""The command line. It parses, calls one public function and prints."""
