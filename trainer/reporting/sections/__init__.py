"""What the page says: each module words one part of it and chooses that part's figures."""
