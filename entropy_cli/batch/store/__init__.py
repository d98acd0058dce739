"""Storing results: the outputs' names, the CSV tables, the ledger, and the commit that changes them together.

Workers *stage* their images, which is to write them into a hidden folder, and the command *installs* them under their
final names. An image's *companions* are its overlay and its file of outlines. The *tables* of an output folder are its
CSV files, which the user may edit, and the *ledger* is entthresh's hidden record of the same results.
"""
