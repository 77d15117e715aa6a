# Natural-gradient variational inference, for data of any size.
name: svi
