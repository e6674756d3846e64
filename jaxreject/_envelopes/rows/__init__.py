"""`sample_each`: one draw for each row of parameters, each from its own target.

`given_proposal.py` draws under the user's proposal and bound. All the other files draw under proved
envelopes, and `proved.py` is the place to start reading them.
"""
