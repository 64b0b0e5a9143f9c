"""Campaigns in Prefect: a flow run for each driver, and a task run for each stage.

A driver never calls Prefect. It writes its progress to the store, and another process mirrors that. So a slow
or dead server cannot stall a campaign, and a driver on a node that cannot reach the server still shows.

The store's record of one driver's turn at a campaign is called an *attempt*. Attempts are mirrored by the driver's
*follower*, which is a process that it starts for the purpose, and by `calibrant ui`. A *stage* is one step of a
campaign as the user is shown it. A *site's* server is one that the user's Prefect settings name, such as their
computing centre's.
"""
