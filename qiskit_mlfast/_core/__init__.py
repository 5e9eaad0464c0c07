"""The paper's estimate (`sgs`), and the maps between counts and matrices. Arrays alone."""
