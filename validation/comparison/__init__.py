"""Did a change make the reconstruction better or worse?"""
