/** What an owner has waiting, as this ledger sees it. */
export const waitingFor = (ledger, owner) =>
  ledger.of(owner).inspect(({ bytes, open }) => ({ bytes, openUploads: open.count }));
