// One formatter for all numbers, since toLocaleString makes a new one each time.
const format = new Intl.NumberFormat();

/** @param {number} value */
export const numeral = (value) => format.format(value);
