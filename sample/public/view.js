export const fromTemplate = (id) =>
  document.getElementById(id).content.firstElementChild.cloneNode(true);

export function formatSize(bytes) {
  const power = Math.min(4, Math.floor(Math.log2(bytes || 1) / 10));
  const unit = ['B', 'KiB', 'MiB', 'GiB', 'TiB'][power];
  return `${(bytes / 1024 ** power).toFixed(power === 0 ? 0 : 1)} ${unit}`;
}

/** Runs `work`, and shows its failure in the alert inside `parent`. */
export async function attempt(parent, work) {
  const alert = parent.querySelector('[role=alert]');
  alert.textContent = '';
  await work().catch((failure) => (alert.textContent = failure.message));
}
