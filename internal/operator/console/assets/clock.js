// The server's time, since a browser's own clock may be wrong.

/** The Date header has whole seconds, so a smaller difference says nothing. */
const tolerance = 2000;

let offset = 0;

/** @param {number} serverTime In milliseconds. */
export function setClock(serverTime) {
  const measured = serverTime - Date.now();
  if (Math.abs(measured - offset) > tolerance) offset = measured;
}

export const now = () => Date.now() + offset;

/** @param {string | number} time */
export function age(time) {
  const seconds = Math.max(0, Math.floor((now() - new Date(time).getTime()) / 1000));
  const minutes = Math.floor(seconds / 60);
  if (minutes < 1) return `${seconds} s`;
  return minutes < 60 ? `${minutes} min ${seconds % 60} s` : `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
}

const timeFormat = new Intl.DateTimeFormat(undefined, { timeStyle: 'medium', hourCycle: 'h23' });
const dateFormat = new Intl.DateTimeFormat(undefined, { dateStyle: 'medium', timeStyle: 'medium', hourCycle: 'h23' });

/** @param {string | number} time */
export const timeOfDay = (time) => timeFormat.format(new Date(time));

/** @param {string | number} time */
export const dateAndTime = (time) => dateFormat.format(new Date(time));
