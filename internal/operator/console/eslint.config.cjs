// make lint finds the packages through NODE_PATH. The type check knows the browser's names, so no-undef need not.
const js = require('@eslint/js');

const rules = { 'no-undef': 'off', eqeqeq: 'error', 'prefer-const': 'error', 'no-var': 'error', 'max-len': ['error', 140] };

module.exports = [js.configs.recommended, { rules }];
